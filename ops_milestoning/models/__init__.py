"""Ready-made systems for the demos."""
