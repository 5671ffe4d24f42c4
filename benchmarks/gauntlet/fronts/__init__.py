"""Problems with a tension at the front, thin films, and populations that share a pressure."""
