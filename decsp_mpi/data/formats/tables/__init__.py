"""Files of rows and named columns: CSV, workbooks, Parquet and ARFF."""
