"""What the machine and the installation offer: cores, memory and optional packages."""
