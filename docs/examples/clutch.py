"""Close a clutch between an engine and its load. It slips, locks, and slips again under a burst of torque."""

from bdseek import blocks, diagrams

ENGINE, LOAD = 0.2, 0.8  # inertias in kg m²
REDUCED = ENGINE * LOAD / (ENGINE + LOAD)  # the inertia that the slip speed feels
DRAG = 10  # on the load, in N m

drive = diagrams.Diagram()
drive.PIECEWISE((0, 20), (3, 120), (3.5, 20), name="torque")
drive.RAMP(T=0, slope=200, name="pedal")
drive.CLIP(max=200, name="pressure")  # the normal force in N

# The clutch acts on the difference of the two speeds, and leaves their mean alone.
drive.FUNCTION(lambda torque: REDUCED * (torque / ENGINE + DRAG / LOAD), name="twist")
drive.add("slip", blocks.StickSlip(REDUCED, static=0.4, kinetic=0.3, v0=200, pressed=True))
drive.FUNCTION(lambda torque: (torque - DRAG) / (ENGINE + LOAD), name="acceleration")
drive.INTEGRATOR(200 * ENGINE / (ENGINE + LOAD), name="mean")
drive.FUNCTION(lambda mean, slip: mean + slip * REDUCED / ENGINE, nin=2, name="engine")
drive.FUNCTION(lambda mean, slip: mean - slip * REDUCED / LOAD, nin=2, name="load")

drive.chain("pedal", "pressure", "slip.normal")
drive.chain("torque", "twist", "slip.force")
drive.chain("torque", "acceleration", "mean")
drive.connect("mean", "engine.0", "load.0")
drive.connect("slip", "engine.1", "load.1")

result = diagrams.simulate(drive, 5, dt=0.01)
print(result.events)
result.plot(signals=["engine", "load", "slip.stuck"]).savefig("clutch.png", dpi=90)
