"""`make chaos`.

model      which versions of a key a read may see
traffic    readers and writers that hold every reply against the model
mischief   what is done to the origin, the workers, the daemon and its files
growth     memory and descriptors of the processes that are left alive
takeover   how long a waiter takes to replace a leader that was killed
chaos      the run and its summary
"""
