"""How the shipped network is made: `python -m setupq_agents.pretraining FOLDER`."""
