"""The compliers' mean effect, β = s·θ1: θ1 from the design, s from evidence on misreporting."""
