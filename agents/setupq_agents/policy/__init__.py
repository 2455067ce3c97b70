"""All that acting needs: features, the compiled forward pass and saved agents. Nothing here loads torch."""
