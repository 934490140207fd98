file: {class: File, path: ../../../examples/subjects.csv}
arm: arm
treated: [active]
outcome: response
event: ["yes"]
stratum: [site]
report: true
