"""The equations of one step, on a moving mesh or a held one."""
