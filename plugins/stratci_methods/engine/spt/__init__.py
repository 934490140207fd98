"""Inverts the exact test of the estimate, at any size, for `spt`, `rspt` and `ws`.

An effect is *kept* by one *witness*: a choice of tables with that effect whose P-value is above alpha. It is *dropped*
only by a proof that every choice with that effect has P <= alpha. To see how one effect is dropped, read these in
order. `search.SptSearch` tries them from the cheapest to the most expensive, and stops at the first that succeeds.
Its `compute_initial_bounds` applies steps 1 and 2 to blocks of effects, and its `refine_bounds` applies steps 2 to 5
to one effect at a time.

1. `hypotheses.Hypotheses.prove_by_chernoff`: Chernoff's bound at the largest variance that a choice can have.
2. `Hypotheses.prove_by_certificate`: a tighter bound for each *shell*, or interval of variances. A shell or a choice
   is *cleared* if its bound is at most alpha. If some shell is not, the choices from that shell upwards *remain*, and
   the effect becomes an `undecided_effect.UndecidedEffect`. The tables of the remaining choices are its *candidates*.
3. `UndecidedEffect.apply_candidate_certificate`: the shells again, from the candidates' characteristic functions.
4. `UndecidedEffect.enumerate_choices`: a bound on each remaining choice, and the exact test of each that is not
   cleared. When the choices are few, this precedes step 3.
5. `UndecidedEffect.run_branch_and_bound`: for choices that are too many to enumerate.

The proof then reaches `inversion.driver.SearchDriver.drop_effects`, which records it. In a one-sided test, the driver
also drops every effect further out, by the monotone rule. Small trials take the route `spt_matrix`, and other
statistics and Monte Carlo tests `exhaustive`, with the same driver.
"""
