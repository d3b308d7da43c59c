"""The commands: each turns a Hydra config into calls to the rest of the package."""
