file: {class: File, path: ../../../examples/two_doses.csv}
arm: arm
control: [Standard]
treated: [Low dose, High dose]
outcome: [response]
event: ["yes"]
stratum: [region]
subgroup: [sex]
missing: non-responder
margin: -0.1
alternative: greater
output: table.docx
forest: forest.svg
