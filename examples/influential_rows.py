"""Find the rows of Card's data that move the estimate of β most, in two ways."""

import jax
import numpy as np
from mcjax.models.cells import Row, cell_moments

import mcjax
from mcjax.engine.observations import Rows
from mcjax.models import higher_moments

FORMULA = "lwage ~ [college ~ nearc4]"
card = mcjax.datasets.load("card")
fit = mcjax.higher_moments(FORMULA, card)

# A row's influence is about how far the estimate falls without that row.
influence = fit.influence()["beta"]
top = influence.abs().nlargest(5).index
table = card.loc[top, ["lwage", "college", "nearc4"]].assign(influence=influence)
table["refitted"] = [
    fit.params["beta"] - mcjax.higher_moments(FORMULA, card.drop(label)).params["beta"]
    for label in top
]

# The same number is the derivative of the pure estimator in the row's weight.
rows = Row(*(x.to_numpy() for x in (card.lwage - card.lwage.mean(), card.college, card.nearc4)))


def beta(weights):
    return higher_moments.estimate(cell_moments(Rows(rows, weights), n_z=2)).params.beta


with jax.enable_x64(True):
    gradient = np.asarray(jax.jit(jax.grad(beta))(np.ones(len(card))))
table["gradient"] = gradient[card.index.get_indexer(top)]

print(f"beta = {fit.params['beta']:.3f} ({fit.std_errors['beta']:.3f})")
print(table.round(4))
