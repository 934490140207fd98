"""The search behind `cpt`: each stratum's P-value curve, and the best split of each total."""
