"""The types of covariance, behind one small interface. They hold arrays and check nothing."""
