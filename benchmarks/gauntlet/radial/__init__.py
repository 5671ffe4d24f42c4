"""Problems that vary along one coordinate, with a symmetry, tagged layers or gradients."""
