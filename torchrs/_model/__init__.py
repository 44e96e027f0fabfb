"""The one signal model, which the simulator, the losses, the bounds and the solver all call."""
