// Package expr compiles CEL expressions over activities: filters, and the features and diversity keys of models.
//
// Two things always hold. An expression means what cel-go says that it means, apart from the rules for numbers in
// promote.go and mixed.go. And although any viewer can send an expression, and any producer the data for it, neither
// compiling nor evaluating can take more than a bounded amount of time or memory.
//
// # Compilation
//
// cel-go's evaluator boxes every value and wants its variables as maps, which is too slow for a million activities a
// search. So cel-go parses and checks, and this package evaluates what it can by itself:
//
//	source
//	  │  parse, and limit the depth                                  parse.go
//	  │  turn whole literals into doubles where they meet data       promote.go
//	  │  check types, with those that could grow large hidden        parse.go
//	  │  compile patterns, and refuse a high estimate of cost        parse.go, expr.go
//	checked tree
//	  ├─ closures, for one activity at a time                        compile.go, calls.go, operations.go
//	  ├─ a metered plan for cel-go, the fallback                     plan.go, fallback.go
//	  ├─ for a [Number], loops over columns of activities            number.go
//	  └─ for a [Number], the interval of its values in a blob        bounds.go
//
// A closure reads the encoded activity in place, and returns a small struct and not an interface. It allocates nothing.
// The closures need not cover all of CEL, because there are two ways out. If the tree has a construct that they lack,
// the whole program is left to the fallback. If they meet a rare pair of operands, they return the value "unsure", and
// the fallback evaluates that one activity again. A closure must therefore be right or unsure, and never guess. A
// property test holds them to cel-go's answers.
//
// What is compiled ([Program], [Number], [Script]) never changes, and is shared by all requests. What changes during
// evaluation is in an [Evaluator] or a [Calculator], which belongs to one request and one goroutine. So there are no
// locks.
//
// # Metering
//
// Work is counted in steps of about 10 ns. There are four limits:
//
//	when                what                                           limit           beyond it
//	compiling           bytes, depth and patterns of the source        several         an [*Error]
//	compiling           cel-go's estimate, for data of typical size    maxCost         an [*Error]
//	for each activity   the steps of the closures                      maxCost         it fails for that activity
//	for each activity   the steps of cel-go and of patterns            maxMetered      it fails for that activity
//
// The estimate alone would not do, since the sizes of the data are not known until it is read. So work is paid for
// before it is done, by the real sizes of its arguments: closures ask Evaluator.afford, and cel-go's calls are
// replaced by ones that pay a meter (meter.go, prices.go). A timeout is tempting in place of all this. But Go can't
// interrupt a call that is under way, and one call can allocate gigabytes. A timeout would also make a filter's result
// depend on how busy the node is.
//
// An activity that goes beyond a limit is treated like one that lacks a field. To fail the request would let one huge
// activity break the feed of everybody who follows its actor. The steps of all activities add up in [Evaluator.Cost],
// by which a search limits the request as a whole.
package expr
