"""What every problem class compiles to, the losses that follow from its solutions, and the one rule for ties."""
