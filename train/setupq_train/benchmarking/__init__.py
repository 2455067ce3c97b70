"""The fixed benchmark on which any learning algorithm can be compared with the rules, stock algorithms and ours."""
