//go:build !linux && !darwin

package api

import (
	"errors"
	"time"
)

func setUserTimeout(int, time.Duration) error { return errors.ErrUnsupported }
