# Writes basics.json: Rscript tests/reference/basics.R > tests/reference/basics.json
library(survival); d=read.csv("tests/reference/crossover_days.csv"); d$site=d$id%%40; d$shift=d$male/3; d$t=pmin(ceiling(d$time/30)*30,900)
f=coxph(Surv(t,event)~arm+age+offset(shift)+strata(refractory,lines),d,cluster=site)
g=coxph(Surv(t,event)~arm+age+offset(shift)+strata(refractory,lines),d)
b=coxph(Surv(t,event)~arm+age+offset(shift)+strata(refractory,lines),d,ties="breslow")
p=function(n,x) cat(sprintf(' "%s": [%s],\n',n,paste(format(as.vector(x),digits=12,trim=TRUE),collapse=", ")))
cat("{\n"); p("coef",coef(f)); p("se",sqrt(diag(vcov(f)))); p("model_se",sqrt(diag(vcov(g)))); p("martingale",resid(g)[1:8])
s=resid(g,"schoenfeld"); p("schoenfeld_squares",colSums(s^2)); p("schoenfeld_by_time",colSums(s*as.numeric(rownames(s))))
p("km",cox.zph(g)$table[,1]); p("log",cox.zph(g,"log")$table[,1])
p("survival",summary(survfit(b,data.frame(arm="control",age=70,shift=0.5,refractory=1,lines=0)),times=c(300,600))$surv)
p("log_rank",survdiff(Surv(t,event)~I(id%%3)+strata(refractory),d)$chisq)
k=summary(survfit(Surv(time,event)~arm,d[d$refractory==1,],conf.type="log-log"),rmean=800)$table
d$all=1; m=summary(survfit(Surv(time,all)~arm,d[d$event==1,],conf.type="log-log"))$table
p("mean",k[,"rmean"]); p("mean_se",k[,"se(rmean)"]); p("medians",t(m[,c("median","0.95LCL","0.95UCL")])); cat(' "by": "R survival"\n}\n')
