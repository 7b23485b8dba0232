"""What Python calls for a report, a workbook or a plot. Only these files fit anything: they make the dossier."""
