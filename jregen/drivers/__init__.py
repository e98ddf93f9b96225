"""The loops that join chains to methods. The public names are at the top level of the package."""
