"""Methods that reweight the patients who have not switched: IPCW and the marginal structural model (MSM).

Each method fits models for the switch, turns them into weights, and fits an outcome model with those weights. The
models for the switch are fitted inside the outcome's equation, so that its sandwich counts their estimation.

- `switch_models/` has the models for the switch: Cox's, which both scales share, the logistic and the clock-reset ones.
- `additive/` has IPCW with Lin and Ying's additive outcome model.
- `ratios/` has the hazard ratios: `ipcw-cox`, `ipcw-logistic`, `msm` and `ipcw-reset`.

A weight's *denominator* is the model with every predictor. Its *numerator*, which stabilises it, has the baseline
covariates alone.
"""
