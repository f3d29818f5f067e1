module masque-operator.dev/test/path-emulator

go 1.26.0

require golang.org/x/sys v0.47.0
