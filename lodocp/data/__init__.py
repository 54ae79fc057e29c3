"""What users pass, checked and sampled on the fine mesh.

`coefficient` and `own_form` take the operator, `loads` and `sampling` the targets and sources,
`regions`, `boundary` and `walls` the parts of the domain, and `points` the wells and sensors.
`data_types` names the forms that each may have. It may import `assembly` and the folders below
that.
"""
