"""The four updates. Each makes a new sample from the stored factors of the old one."""
