// Package flow holds what operators write and read of latency: a flow's declaration, and its report.
package flow

import (
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Flow is an operator's declaration of something to measure. It does not change once it is parsed.
type Flow struct {
	Name        string `json:"name" yaml:"name"`
	Description string `json:"description,omitempty" yaml:"description"`
	// Timeout is how long after its start an end may come. Zero is the default.
	Timeout validate.Duration `json:"timeout,omitempty" yaml:"timeout"`
	// Ends is "one", or "many" to count an end for each recipient.
	Ends      string     `json:"ends" yaml:"ends"`
	Start     *Source    `json:"start,omitempty" yaml:"start"`
	End       *Source    `json:"end,omitempty" yaml:"end"`
	Objective *Objective `json:"objective,omitempty" yaml:"objective"`
}

// A Source takes a flow's starts or its ends from a team's own topic. Its other fields are paths, such as "header.id".
type Source struct {
	Topic string `json:"topic" yaml:"topic"`
	Key   string `json:"key" yaml:"key"`
	// Time defaults to the record's Kafka timestamp.
	Time       string            `json:"time,omitempty" yaml:"time"`
	Recipient  string            `json:"recipient,omitempty" yaml:"recipient"`
	Dimensions map[string]string `json:"dimensions,omitempty" yaml:"dimensions"`
}

// An Objective is met while Percentile per cent take less than Under, and the share that is missing is at most Loss.
type Objective struct {
	Percentile float64           `json:"percentile,omitempty" yaml:"percentile"`
	Under      validate.Duration `json:"under,omitempty" yaml:"under"`
	Loss       *float64          `json:"loss,omitempty" yaml:"loss"`
}

const maxTimeout = 6 * time.Hour

// Parse reads and validates a flow, in YAML or JSON. If name is not empty, it is the flow's.
func Parse(name string, document []byte) (*Flow, error) {
	f := &Flow{Name: name, Ends: "many"}
	if err := validate.Document(document, f); err != nil {
		return nil, err
	}
	if err := f.check(name); err != nil {
		return nil, err
	}
	return f, nil
}

func (f *Flow) check(wantedName string) error {
	if f.Timeout < 0 || time.Duration(f.Timeout) > maxTimeout {
		return validate.Refuse("timeout", "want a duration of up to %v", maxTimeout)
	}
	if f.Ends != "one" && f.Ends != "many" {
		return validate.Refuse("ends", "want one or many")
	}
	if err := f.Objective.check(); err != nil {
		return err
	}
	if err := validate.CheckDocumentName(f.Name, wantedName); err != nil {
		return err
	}
	if err := f.Start.check("start"); err != nil {
		return err
	}
	return f.End.check("end")
}

// check states each range as what is allowed, so that NaN is outside it.
func (o *Objective) check() error {
	if o == nil {
		return nil
	}
	inRange := o.Under >= 0 && o.Percentile >= 0 && o.Percentile <= 100
	bothOrNeither := (o.Under > 0) == (o.Percentile > 0)
	if !inRange || !bothOrNeither {
		return validate.Refuse("objective",
			"want a percentile above 0 and up to 100 together with under, such as {percentile: 99, under: 200ms}")
	}
	if o.Loss == nil {
		return nil
	}
	if isShare := *o.Loss >= 0 && *o.Loss < 1; !isShare {
		return validate.Refuse("objective.loss", "want a share from 0 to below 1")
	}
	return nil
}

func (s *Source) check(field string) error {
	if s == nil {
		return nil
	}
	if err := kafka.CheckPattern(s.Topic); err != nil {
		return validate.Refuse(field+".topic", "%v", err)
	}
	if s.Key == "" {
		return validate.Refuse(field+".key", "is required, as a path such as header.id")
	}
	if len(s.Dimensions) > validate.MaxDimensions {
		return validate.Refuse(field+".dimensions", "want up to %d", validate.MaxDimensions)
	}
	return nil
}
