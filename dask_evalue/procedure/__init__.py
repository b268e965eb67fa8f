"""One selection, in order: screen, fit, resample, choose, refit. It asks for passes."""
