"""Tests of the risks of 2K binomials by the score statistic, for `chan-zhang`. See "The score test" in the proofs.

search     branch and bound over the effect and the overall risk; it affects only width and speed
bounds     proved bounds on tail probabilities, by which risks are dropped or kept
statistic  the score statistic, and the coordinates of the risks

Each imports only those after it. The arms, the single-arm tests and the certificate are those of `population`.
"""
