"""Methods that stretch or shrink each patient's lifetime: RPSFTM, IPE and two-stage estimation.

Each takes a treatment to multiply the time spent on it by exp(−ψ). It estimates ψ, works out the *counterfactual*
time that each patient would have had without a switch, recensors it, and analyses that in place of the observed time.

`common_effect/` has RPSFTM and IPE, with one ψ for all patients. `two_stage/` has a ψ for each arm's switchers. The
files here serve both.
"""
