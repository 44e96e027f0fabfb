"""The one signal model, which the simulator, the losses, the bounds and the front ends all call."""
