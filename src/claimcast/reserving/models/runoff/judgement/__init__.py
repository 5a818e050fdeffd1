"""The actuary's judgement, and its effect on a simulated forecast."""
