"""Training a forecaster through the risk layer, beside squared error and PyEPO's own losses."""
