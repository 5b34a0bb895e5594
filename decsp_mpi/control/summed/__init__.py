"""The control of `tree-qn`, whose rounds give the mean operator. Its readings take no pass and no vector."""
