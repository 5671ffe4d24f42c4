"""The terms of a functional: energies, friction and regularisers."""
