"""Tests of the risks of 2K binomials, for `unconditional`. See "Risks in a population" in the proofs.

search    branch and bound over the two arm risks; it affects only width and speed
bounds    proved bounds on tail probabilities, by which risks are dropped or kept
model     the arms, the estimands and the test statistic
ranges    interval arithmetic

Each imports only those after it. The upper end of the interval is computed as the lower end with the arms swapped.
"""
