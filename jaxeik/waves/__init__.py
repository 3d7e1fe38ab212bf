"""From a source's rays to its wave."""
