"""Learning: the networks in torch, PPO, imitation, curves and checkpoints. `loop` is the way in."""
