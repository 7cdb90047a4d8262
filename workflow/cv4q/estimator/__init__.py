"""`cv4q.Estimator`: Qiskit's Estimator primitive, made of plans and batches."""
