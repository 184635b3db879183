"""Move a motor by 10 rad with two digital loops: position every 10 ms, around speed every 2 ms. Both saturate."""

import math

from bdseek import blocks, diagrams

servo = diagrams.Diagram()
servo.STEP(T=0.1, on=10, name="wanted")
servo.SUM("+-", name="position error")
servo.add("position loop", blocks.DigitalPID(12, 40, period=0.01, limits=(-20, 20), tracking=0.15))
servo.SUM("+-", name="speed error")
servo.add("speed loop", blocks.DigitalPID(1.5, 30, period=0.002, limits=(-6, 6)))
servo.add("speed", blocks.LinearSystem(([5], [0.1, 1]), x0=0))  # from volts to rad/s
servo.INTEGRATOR(0, name="position")
servo.chain("wanted", "position error.0", "position loop", "speed error.0", "speed loop", "speed", "position")
servo.connect("speed", "speed error.1")
servo.connect("position", "position error.1")

result = diagrams.simulate(servo, 2, dt=0.002)
wound_up = diagrams.simulate(diagrams.tune(servo, "position loop", tracking=math.inf), 2, dt=0.002)
print(f"peak {result['position'].max():.2f} rad, and {wound_up['position'].max():.2f} without anti-windup")
result.plot(signals=["position", "speed", "speed loop"]).savefig("cascade.png", dpi=90)
