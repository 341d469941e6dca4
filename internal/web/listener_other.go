//go:build !linux && !darwin

package web

import (
	"errors"
	"time"
)

func setUserTimeout(int, time.Duration) error { return errors.ErrUnsupported }
