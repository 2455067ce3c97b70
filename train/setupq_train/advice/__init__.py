"""The policy that `setupq decide` follows when none is named: the optimal one, or the winner of a race."""
