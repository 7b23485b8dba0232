"""The weighted hazard ratios: `ipcw-cox`, `ipcw-logistic`, `msm` and `ipcw-reset`."""
