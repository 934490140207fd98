\name{stratci-package}
\alias{stratci-package}
\alias{stratci}
\docType{package}
\title{Guaranteed Confidence Intervals for Stratified Trials}
\description{
  Confidence intervals for a stratified randomized trial with a binary outcome, guaranteed to cover at any sample size.
  \code{\link{stratci_test}} analyses one comparison, and \code{\link{stratci_table}} makes the table of a study report.
}
\section{The command}{
  The \command{stratci} command does the computing. Install it from the project's clone with \command{pip install .},
  in Python 3.11 or later. If it is not on R's \env{PATH}, as is usual in RStudio, say where it is:

  \preformatted{options(stratci.command = "~/stratci/.venv/bin/stratci")}

  The project's manual, in the clone's directory \file{docs}, has the methods, their proofs and the evidence.
}
\section{The guarantee}{
  An interval whose \code{guarantee} is \code{"finite-sample"} covers at least as often as its level says, at any sample
  size. One that is \code{"asymptotic"} is a large-sample approximation, and can cover less often. With \code{"none"},
  nothing is promised. The \code{target} says which effect is covered:
  \describe{
    \item{\code{"subjects"}}{The effect in the subjects randomized, as with \code{"spt"}, the stratified permutation
      test, and \code{"rspt"}, the restricted one, which suits ratios and rare events. Treatment must have been
      allocated by simple random sampling within strata.}
    \item{\code{"population"}}{The effect in the population that they came from, as with \code{"unconditional"} and
      \code{"chan-zhang"}, which weight the trial's strata, and \code{"conditional"}, which assumes one odds ratio in
      all strata. With one stratum, \code{"chan-zhang"} is Chan and Zhang's exact score interval, and with several it is
      stratci's extension of that. Each stratum's
      subjects must be independent draws with no drift in risk, even if the stratum is a block or a pair. The allocation
      may look only at strata and earlier allocations.}
  }
  A method with other conditions, such as \code{"concordance"} for 1:1 designs, states them in \code{assumptions}.
  Subgroups and interim looks must be chosen without seeing outcomes or arms.
  Randomized clusters are not covered. The ends are found by a search. If it stops before it is \emph{settled}, the
  interval contains the exact one, so the guarantee holds.
}
\section{P-values}{
  The search gives a range that holds the exact P-value. \code{p.value} is the upper end of that range, so it is an upper
  bound unless the two ends agree. Either way it is a valid P-value as it stands, and more \code{effort} may lower it.
}
\section{Warnings and errors}{
  The command's notices become warnings. A failure is an error of class \code{stratci_error} that names the cause. Its
  \code{status} is 2 for bad input, 3 if a server is unavailable, is busy or refuses the caller, 130 after an
  interruption, and otherwise 1.
}
\section{Servers}{
  Only counts and settings are sent to a \code{server}. Set TLS and a token with \code{\link{Sys.setenv}}, by the variables
  in \file{docs/server.md}.
}
\keyword{package}
