"""Times since randomisation, from the numbers, dates and study days that a file may hold."""
