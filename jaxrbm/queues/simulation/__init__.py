"""An event simulation of the queues themselves, which checks what the theory predicts."""
