//go:build !linux

package testbed

import "os/exec"

// dieWithParent is something that only Linux offers.
func dieWithParent(*exec.Cmd) {}
