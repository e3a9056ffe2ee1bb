name: Bug report
description: A wrong answer, a crash, a slow call or an unclear error
labels: [bug]
body:
  - type: textarea
    id: problem
    attributes:
      label: What happened, and what did you expect?
    validations:
      required: true
  - type: textarea
    id: example
    attributes:
      label: The shortest program that shows it
      description: Make its data in the program if you can, and include any traceback.
      render: python
    validations:
      required: true
  - type: textarea
    id: config
    attributes:
      label: Your setup
      description: Paste the output of `python -c "import fastumed; fastumed.show_config()"`.
      render: text
    validations:
      required: true
