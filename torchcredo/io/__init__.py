"""The readers behind `model_file.read_model` and `modellers.read_modeller`, one for each format or library."""
