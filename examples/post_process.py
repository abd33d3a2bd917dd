"""What a finished file can tell: python examples/post_process.py FILE"""

import sys

import ops_milestoning as ms

file = sys.argv[1]
result = ms.analyze(file)
print(result)
print("As published:", ms.analyze(file, as_published=True).mfpt)
print(result.to_dataframe()[["samples", "lifetime", "committor", "variance_share"]])
print(result.profile())
for route, share in result.pathways(2):
    print(f"{share.value:.0%} of the passages go", " -> ".join(route))

points = ms.hitting_points(file)
label = result.product[0]
snapshots, weights = points.snapshots(label), points.weights(label)
print(f"Mean first hit of {label}:", weights @ snapshots.xyz[:, 0])

result.report("report.html")
