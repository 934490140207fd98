"""Test inversion over integer effects, shared by `spt`, `rspt`, `cpt` and `ws`.

`confidence_set.ConfidenceSet` stores each effect's status. Only `driver.SearchDriver` changes it: the driver applies a
*strategy* to an effect, records the `Finding`, and extends it by the monotone rule where that rule holds. A method's
search supplies the strategies, and the order of the effects, which affects speed but never validity.
"""
