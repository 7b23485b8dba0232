"""The report's content, laid out as a Word document. templates/docx/ has its styles."""
