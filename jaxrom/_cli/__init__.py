"""The jaxrom command."""
