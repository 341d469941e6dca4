package mapping

import (
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// Preview is [Source.Map], with the result validated and completed as a partitioner would.
func (s *Source) Preview(r *Record, now time.Time) ([]byte, error) {
	mapped, err := s.Map(r)
	if mapped == nil || err != nil {
		return nil, err
	}
	var parsed any
	switch s.Into {
	case kafka.Activities:
		parsed, err = validate.Activity(mapped, now)
	case kafka.Follows:
		parsed, err = validate.Follow(mapped)
	default:
		parsed, err = validate.Features(mapped)
	}
	if err != nil {
		return nil, err
	}
	return validate.Marshal(parsed)
}
