"""From functions to tables: finding the mass, meshing, and interpolating quantiles and slopes."""
