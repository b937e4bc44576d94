"""Linear and mixed-integer programs whose costs, right-hand sides and coefficients are affine in their inputs."""
