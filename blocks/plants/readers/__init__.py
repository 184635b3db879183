"""Readers of logs and tables: CSV files, Excel workbooks and MATLAB files."""
