"""`tree-qn`: quasi-Newton steps on a compressed sum. docs/tree-qn.md describes it as a whole."""
